"""The optional compiled kernel. Where it cannot be built, the package uses NumPy alone."""

from glob import glob

from setuptools import Extension, setup

kernel = Extension(
    "ifepanel._kernel",
    ["kernel/module.c"],
    depends=sorted(glob("kernel/*.h")),
    extra_compile_args=["-O3", "-g0", "-ffp-contract=fast"],
    optional=True,
)
setup(ext_modules=[kernel])
