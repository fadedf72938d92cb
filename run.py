#!/usr/bin/env python3
"""Set napari-kreg up in the folder .venv-run, then run it. Needs only Python 3.11 or later.

    python run.py demo          open napari to repair a soiled slide; no display: write a picture
    python run.py test [ARGS]   run the tests; ARGS go to pytest
    python run.py setup         only install what the tests need
    python run.py inpaint ...   or any other napari-kreg command

On Debian and Ubuntu, missing system libraries are installed with apt-get, through sudo if need
be. With KREG_NO_APT=1 they are only listed.
"""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv-run"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# What Qt and OpenGL load on Linux, and the Debian package that has it.
LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1",
    "libGLX_mesa.so.0": "libglx-mesa0 libgl1-mesa-dri",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libgssapi_krb5.so.2": "libgssapi-krb5-2",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1 fonts-dejavu-core",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xinerama.so.0": "libxcb-xinerama0",
}
ON_ALL_CORES = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadgroup"]
WITHOUT_VIEWER = [
    *("-p", "no:pytest-qt", "--ignore=tests/plugin/widgets"),
    "--deselect=tests/test_packaging.py::test_panel",
]


def main(arguments):
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__)
        return 0 if arguments else 2
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is what old Pythons meet first)
        sys.exit("napari-kreg needs Python 3.11 or later, but this is " + sys.version.split()[0])
    command = arguments[0]
    if command not in ("test", "setup"):
        if command == "demo" and has_display():
            provide_graphics()
        install("pyqt6")
        return call([PYTHON, "-m", "napari_kreg", *arguments])

    complete = provide_graphics()
    if not complete and os.environ.get("CI"):
        sys.exit("The viewer tests cannot run without these.")
    install("pyqt6", "test")
    if command == "setup":
        return 0
    left_out = [] if complete else WITHOUT_VIEWER
    code = call([PYTHON, "-m", "pytest", *ON_ALL_CORES, *left_out, *arguments[1:]], cwd=ROOT)
    if left_out:
        say("The viewer tests were LEFT OUT. Missing: " + ", ".join(missing_graphics()))
    return code


def say(text):
    print("run.py: " + text, file=sys.stderr, flush=True)


def call(command, **options):
    """Run a command to its end. Ctrl+C reaches it too, so wait while it cleans up."""
    process = subprocess.Popen([str(part) for part in command], **options)
    try:
        return process.wait()
    except KeyboardInterrupt:
        process.wait()
        sys.exit(130)


def succeeds(*command):
    try:
        return call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) == 0
    except OSError:
        return False


def install(*extras):
    """Install the checkout with these extras, unless that was done since it last changed."""
    state = (ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)
    stamps = [ENVIRONMENT / f"{extra}-{hashlib.sha256(state).hexdigest()[:12]}" for extra in extras]
    if all(stamp.exists() for stamp in stamps) and succeeds(PYTHON, "-c", ""):
        return
    if not succeeds(PYTHON, "-m", "pip", "--version"):
        create_environment()
    say(f"Installing into {ENVIRONMENT}. This takes a few minutes, once.")
    project = f".[{','.join(extras)}]"
    pip = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check", "--prefer-binary"]
    if call([*pip, "--quiet", "--editable", project], cwd=ROOT):
        sys.exit("The installation failed; pip's message above says why.")
    for stamp in stamps:
        stamp.touch()


def create_environment():
    # Debian and Ubuntu ship Python without the part that puts pip into an environment.
    package = f"python{sys.version_info.major}.{sys.version_info.minor}-venv"
    if not succeeds(sys.executable, "-c", "import ensurepip, venv") and not apt_install([package]):
        sys.exit(f"This Python cannot make environments; install {package} or its equivalent.")
    if call([sys.executable, "-m", "venv", "--clear", ENVIRONMENT]):
        sys.exit(f"Could not create {ENVIRONMENT}.")


def has_display():
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def missing_graphics():
    """What a window needs and this machine lacks, each with its Debian packages."""
    if sys.platform != "linux":
        return {}
    missing = {}
    for library, packages in LIBRARIES.items():
        try:
            ctypes.CDLL(library)
        except OSError:
            missing[library] = packages
    if not has_display() and not shutil.which("Xvfb"):
        missing["Xvfb"] = "xvfb xauth"
    if not any(Path("/usr/share/fonts").rglob("*.[ot]tf")):
        missing["fonts"] = "fonts-dejavu-core"
    return missing


def provide_graphics():
    """Whether a window can be opened, after installing what that takes where possible."""
    missing = missing_graphics()
    if not missing:
        return True
    say("napari's window needs " + ", ".join(missing) + ".")
    if apt_install(sorted(set(" ".join(missing.values()).split()))):
        return True
    # With another vendor's OpenGL or with fonts elsewhere, a window opens all the same.
    return missing.keys() <= {"libGLX_mesa.so.0", "fonts"} and has_display()


def apt_install(packages):
    if not shutil.which("apt-get"):
        say("Install them with your package manager; Debian calls them " + " ".join(packages))
        return False
    command = ["apt-get", "install", "--yes", "--no-install-recommends", *packages]
    prefix = ["env", "DEBIAN_FRONTEND=noninteractive"]
    if os.geteuid() != 0:
        prefix = ["sudo", *([] if sys.stdin.isatty() else ["--non-interactive"]), *prefix]
    if not os.environ.get("KREG_NO_APT") and shutil.which(prefix[0]):
        say("Running " + shlex.join([*prefix, *command]))
        # One unreachable package source fails the update, but seldom the installation.
        call([*prefix, "apt-get", "update", "--quiet"])
        if call([*prefix, *command, "--quiet"]) == 0:
            return True
    say("Ask an administrator to run: " + shlex.join(command))
    return False


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
