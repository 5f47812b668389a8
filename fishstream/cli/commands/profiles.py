from typing import Annotated

import typer


def command(
    name: Annotated[str | None, typer.Argument(help="Print this profile as TOML.")] = None,
) -> None:
    """List the built-in profiles, or print one to start your own from."""
    from fishstream.profiles.files import built_in_profiles, format_profile, load_profile

    if name is not None:
        print(format_profile(load_profile(name)), end="")
        return
    profiles = built_in_profiles()
    width = max(map(len, profiles))
    for known, path in profiles.items():
        print(f"{known:{width}}  {load_profile(path).top['description']}")
