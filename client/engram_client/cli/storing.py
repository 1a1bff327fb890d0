"""`engram storing`: switch the storing of chats off or on. Recalling goes on either way."""

import argparse
from pathlib import Path

from engram_client.cli import config
from engram_client.cli.hooks.projects import project_of


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="engram storing", description="Switch the storing of chats off or on.")
    parser.add_argument("switch", choices=["on", "off"])
    parser.add_argument(
        "--project", nargs="?", const=".", type=Path, metavar="FOLDER", help="only for this project, or that of FOLDER"
    )
    options = parser.parse_args(arguments)
    is_on = options.switch == "on"
    folder = (options.project or Path()).resolve()
    if options.project is None:
        config.save(store=is_on)
    else:
        project = str(project_of(folder))
        projects = config.load().projects
        if project not in projects and not folder.is_dir():
            parser.error(f"there is no folder {folder}")
        others = {name: stores for name, stores in projects.items() if name != project}
        config.save(projects=others if is_on else {**others, project: False})
    print(describe_storing(config.load()))
    return 0


def describe_storing(settings: config.Settings) -> str:
    if not settings.store:
        return "Storing is off everywhere. `engram storing on` switches it on."
    switched_off = [project for project, is_on in settings.projects.items() if not is_on]
    return f"Storing is on, except in {', '.join(switched_off)}." if switched_off else "Storing is on."
