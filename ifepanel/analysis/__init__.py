"""A `Fit`, how one is made, and one module for each thing that is done with one."""
