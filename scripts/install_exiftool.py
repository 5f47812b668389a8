"""Installs ExifTool and its Perl from conda-forge into a folder: install_exiftool.py FOLDER

It needs neither root nor conda. scripts/test runs it when the system has no ExifTool.
"""

import asyncio
import sys

from rattler import VirtualPackage, install, solve

TIMEOUT_SECONDS = 300


async def install_exiftool(folder: str) -> None:
    records = await solve(["conda-forge"], ["exiftool"], virtual_packages=VirtualPackage.detect())
    await install(records, folder, show_progress=False)


if __name__ == "__main__":
    asyncio.run(asyncio.wait_for(install_exiftool(sys.argv[1]), TIMEOUT_SECONDS))
