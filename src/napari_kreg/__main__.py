"""`python -m napari_kreg` is the `napari-kreg` command."""

from napari_kreg.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
