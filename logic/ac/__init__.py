"""Three-phase lines: their kernels, the verdict on a front, their elements, one to a file, and their settings."""
