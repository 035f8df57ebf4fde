"""`python -m sparsekrig_service.cli`, for where the script is not on the path."""

from sparsekrig_service.cli import main

if __name__ == "__main__":
    main()
