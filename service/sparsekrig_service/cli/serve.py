from pathlib import Path
from typing import Annotated

import typer


def command(
    host: Annotated[
        str | None,
        typer.Option(help="Address to listen on; any but loopback needs keys. [default: 127.0.0.1]"),
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes any free one. [default: 8000]")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Where datasets, fields and jobs are kept. [default: sparsekrig-data]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Address of a Dask scheduler, for tiles, realisations and folds.")
    ] = None,
) -> None:
    """Start the HTTP service. SPARSEKRIG_* environment variables hold its further settings."""
    from sparsekrig_service.settings import load_settings

    settings = load_settings(host=host, port=port, data_dir=data_dir, scheduler=scheduler)
    settings.require_safe_address()

    from sparsekrig_service.server import serve

    serve(settings)
