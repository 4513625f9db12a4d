"""The native kernels. They are optional: without a C compiler, servers run on NumPy."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "pcbr.gpu_kernels._native",
            sources=sorted(glob("gpu_kernels/c/*.c")),
            depends=sorted(glob("gpu_kernels/c/*.h")),
            extra_compile_args=["-O3", "-std=gnu11", "-pthread", "-fvisibility=hidden"],
            extra_link_args=["-pthread"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
