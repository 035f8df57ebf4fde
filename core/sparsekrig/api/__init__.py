"""The functions and classes that `import sparsekrig` offers."""
