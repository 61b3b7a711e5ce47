"""Compilation of an FMU's shared libraries, for `fmu.py`.

If the package `ziglang` is installed, its C compiler builds libraries for Linux, Windows and macOS.
Otherwise the machine's own C compiler builds a library for this machine only.
"""

import importlib.util
import os
import pathlib
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from jopinf.errors import require

FLAGS = ("-std=c99", "-O2", "-fvisibility=hidden", "-DFMI2_OVERRIDE_FUNCTION_PREFIX")
ZIG = (sys.executable, "-m", "ziglang")
# FMI prescribes these paths within the folder `binaries`, for each `sys.platform`.
LIBRARY_PATHS = {"linux": "linux64/{}.so", "win32": "win64/{}.dll", "darwin": "darwin64/{}.dylib"}
# The libraries within a universal binary of macOS begin at multiples of 2 to this power.
ALIGNMENT_BITS = 14
# An FMU imports only these functions from the DLLs of Windows. Linking to them directly saves the
# two minutes that Zig would spend on building MinGW's runtime.
WINDOWS_IMPORTS = {
    "ucrtbase": "calloc ceil fabs floor fmax fmin free log malloc memcpy memmove memset pow sqrt "
    "strcmp strlen",
    "ntdll": "___chkstk_ms==__chkstk",
}


def has_zig() -> bool:
    """Return whether the package `ziglang` is installed."""
    return importlib.util.find_spec("ziglang") is not None


def find_system_compiler() -> list[str]:
    """Return the command of the first C compiler found among `$CC`, cc, gcc and clang, or `[]`."""
    commands = [shlex.split(os.environ.get("CC", "")), ["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if command and shutil.which(command[0])), [])


def build_binaries(sources: dict[str, bytes], main: str, name: str) -> dict[str, bytes]:
    """Compile the FMU, and return each library by its path within the folder `binaries`.

    Args:
        sources: The contents of the source files, by their names.
        main: The name of the one file to compile, which includes the others.
        name: The name of the libraries, without a suffix.
    """
    compile_args = [*FLAGS, f"../{main}"]
    with tempfile.TemporaryDirectory() as root, ThreadPoolExecutor(os.cpu_count()) as pool:
        for file, code in sources.items():
            pathlib.Path(root, file).write_bytes(code)

        def build(system: str, target: str | None) -> bytes:
            folder = pathlib.Path(tempfile.mkdtemp(dir=root))
            library = pathlib.Path(LIBRARY_PATHS[system].format(name)).name
            for command in _generate_commands(target, compile_args, library, folder):
                process = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
                if process.returncode:
                    raise OSError(
                        f"the FMU failed to compile for {target or 'this machine'}, so nothing was "
                        f"written: {process.stderr.strip()[-1000:] or shlex.join(command)}"
                    )
            return (folder / library).read_bytes()

        builds = {
            system: [pool.submit(build, system, target) for target in targets]
            for system, targets in _list_targets().items()
        }
        return {
            LIBRARY_PATHS[system].format(name): _combine_libraries(
                [future.result() for future in futures]
            )
            for system, futures in builds.items()
        }


def _list_targets() -> dict[str, list[str | None]]:
    """Return Zig's targets for each system. The target None stands for the machine's compiler."""
    if has_zig():
        processor = platform.machine() if sys.platform == "linux" else "x86_64"
        return {
            # A library that is built for an old glibc also runs on all newer ones.
            "linux": [f"{processor}-linux-gnu.2.17"],
            "win32": ["x86_64-windows-gnu"],
            "darwin": ["x86_64-macos.11.0", "aarch64-macos.11.0"],
        }
    require(
        find_system_compiler() and sys.platform in LIBRARY_PATHS,
        "an FMU needs a C compiler, and none was found; the extra `fmu` brings one, so run pip "
        "install '.[fmu]' in jopinf's folder, or pip install ziglang.",
    )
    return {sys.platform: [None]}


def _generate_commands(
    target: str | None, compile_args: list[str], library: str, folder: pathlib.Path
) -> Iterator[list[str]]:
    """Yield the commands that build `library` when they are run in `folder`.

    For Windows, this also writes into the folder the .def files that the commands read.
    """
    link_args = ["-shared", "-fPIC", "-o", library, "-lm"]
    if target is None:
        yield [*find_system_compiler(), *compile_args, *link_args]
        return
    zig = [*ZIG, "cc", "-target", target, "-g0", "-fno-sanitize=undefined", *compile_args]
    if "windows" not in target:
        yield [*zig, "-s", "-rtlib=none", *link_args]
        return
    yield [*zig, "-c", "-o", "fmu.obj"]
    for dll, names in WINDOWS_IMPORTS.items():
        definition = "\n".join([f"LIBRARY {dll}.dll", "EXPORTS", *names.split(), ""])
        (folder / f"{dll}.def").write_text(definition)
        yield [*ZIG, "dlltool", "-m", "i386:x86-64", "-d", f"{dll}.def", "-l", f"{dll}.lib"]
    options = ["-dll", "-noentry", "-lldmingw", "-timestamp:0", f"-out:{library}"]
    yield [*ZIG, "lld-link", *options, "fmu.obj", *(f"{dll}.lib" for dll in WINDOWS_IMPORTS)]


def _combine_libraries(libraries: list[bytes]) -> bytes:
    """Combine macOS libraries into a universal Mach-O file. A single library is returned as is."""
    if len(libraries) == 1:
        return b"".join(libraries)
    index, body = struct.pack(">2I", 0xCAFEBABE, len(libraries)), b""
    for library in libraries:
        # The header of a Mach-O library has the CPU type and subtype after its magic number.
        processor = struct.unpack_from("<2I", library, 4)
        index += struct.pack(
            ">5I", *processor, 2**ALIGNMENT_BITS + len(body), len(library), ALIGNMENT_BITS
        )
        body += library + bytes(-len(library) % 2**ALIGNMENT_BITS)
    return index.ljust(2**ALIGNMENT_BITS, b"\0") + body
