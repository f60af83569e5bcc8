"""The optional compiled kernel. Where it cannot be built, the package uses NumPy alone."""

from setuptools import Extension, setup

kernel = Extension(
    "ifepanel._kernel",
    ["kernel/module.c"],
    depends=["kernel/arrays.h", "kernel/loops.h"],
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast"],
    optional=True,
)
setup(ext_modules=[kernel])
