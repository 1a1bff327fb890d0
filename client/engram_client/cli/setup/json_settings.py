"""Adding our server or our hooks to a host's JSON file, and taking them out again.

`originals` maps a place in the file to the source that was there before, or to None if there was nothing. `add` fills
it in, and `remove` needs it to tell an empty object that we made from one that was there.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from engram_client.cli.setup import entries, jsonc
from engram_client.cli.setup.jsonc import Node

Originals = dict[str, str | None]
# The place of the text around the top-level object, in a file that had none.
BLANK = "(blank)"


class Document:
    """A file's text as it is edited, with its tree."""

    def __init__(self, text: str, originals: Originals) -> None:
        self.originals = originals
        if jsonc.is_blank(text):
            originals[BLANK] = text
            newline = jsonc.newline_of(text)
            text += ("" if text.endswith("\n") or not text else newline) + "{}" + newline
        self.update(text)
        if not isinstance(self.root.value, dict):
            raise ValueError("it must hold one JSON object")

    def update(self, text: str) -> None:
        self.text = text
        self.root = jsonc.parse(text)

    def find(self, *path: str) -> Node | None:
        node: Node | None = self.root
        for name in path:
            node = node.member(name) if node else None
        return node

    def container(self, path: tuple[str, ...], kind: type) -> Node:
        """Return the object or the array at a path, which is made if it is missing, in order to add to it."""
        node = self.find(*path)
        if node is None:
            parent = self.container(path[:-1], dict)
            self.update(jsonc.append(self.text, parent, path[-1], kind()))
            node = self.container(path, kind)
            self.originals["/".join(path)] = None
        elif not isinstance(node.value, kind):
            raise ValueError(f"{'.'.join(path)} must be {'an object' if kind is dict else 'an array'}")
        elif not node.children:
            self.originals.setdefault("/".join(path), self.text[node.start : node.stop])
        return node

    def remove(self, container: Node, child: Node) -> None:
        self.update(jsonc.remove(self.text, container, child))

    def restore_if_empty(self, *path: str) -> None:
        """Make a container that has nothing left in it what it was before, unless someone has commented in it."""
        node = self.find(*path)
        place = "/".join(path)
        if node is None or node.value not in ({}, []) or place not in self.originals:
            return
        original = self.originals[place]
        source = self.text[node.start : node.stop]
        if "".join(source.split()) != "".join((original or json.dumps(node.value)).split()):
            return
        parent = self.find(*path[:-1])
        if original is not None:
            self.update(jsonc.replace_source(self.text, node, original))
        elif parent is not None:
            self.remove(parent, node)

    def restored_text(self) -> str:
        self.restore_if_empty()
        blank = self.originals.get(BLANK)
        if blank is not None and self.text.startswith(blank) and self.text.removeprefix(blank).strip() == "{}":
            return blank
        return self.text


@dataclass(frozen=True)
class JsonServer:
    """Our MCP server, as a member of `section`. `fields` are what the host wants beside the command."""

    section: str = "mcpServers"
    fields: dict[str, str] = field(default_factory=dict)

    def describe(self, host: str) -> str:
        return f"{self.section}.{entries.SERVER_NAME} = {json.dumps(self._entry(host), ensure_ascii=False)}"

    def _entry(self, host: str) -> dict[str, Any]:
        return {**self.fields, **entries.server(host)}

    def add(self, text: str, host: str, originals: Originals) -> str:
        document = Document(text, originals)
        servers = document.container((self.section,), dict)
        present = servers.member(entries.SERVER_NAME)
        if present is None:
            return jsonc.append(document.text, servers, entries.SERVER_NAME, self._entry(host))
        if not entries.is_our_server(present.value):
            originals[entries.SERVER_NAME] = document.text[present.start : present.stop]
            return jsonc.replace(document.text, present, self._entry(host))
        updates = entries.updated_server(present.value, self._entry(host))
        return jsonc.replace(document.text, present, {**present.value, **updates}) if updates else text

    def remove(self, text: str, originals: Originals) -> str:
        document = Document(text, dict(originals))
        servers = document.find(self.section)
        present = document.find(self.section, entries.SERVER_NAME)
        if servers is None or present is None or not entries.is_our_server(present.value):
            return text
        replaced = originals.get(entries.SERVER_NAME)
        if replaced is not None:
            return jsonc.replace_source(text, present, replaced)
        document.remove(servers, present)
        document.restore_if_empty(self.section)
        return document.restored_text()


@dataclass(frozen=True)
class JsonHooks:
    """Our hook, for each of `events`. In Cursor's file the hooks are flat, and elsewhere they come in groups."""

    events: tuple[str, ...]
    is_flat: bool = False

    def describe(self, host: str) -> str:
        return f"hooks for {', '.join(self.events)}, which run: {entries.hook_command(host)}"

    def add(self, text: str, host: str, originals: Originals) -> str:
        document = Document(text, originals)
        command = entries.hook_command(host)
        if self.is_flat and not document.root.children:
            document.update(jsonc.append(document.text, document.container((), dict), "version", 1))
            originals["version"] = None
        for event in self.events:
            listed = document.container(("hooks", event), list)
            commands = [command for _, _, command in _hooks_in(listed)]
            ours = next((node for node in commands if entries.is_our_hook(node.value)), None)
            if ours is None and not any(entries.is_hand_written_hook(node.value) for node in commands):
                # Last, because Codex knows the hooks that it trusts by their positions.
                document.update(jsonc.append(document.text, listed, None, self._entry(command)))
            elif ours is not None and ours.value != command:
                document.update(jsonc.replace(document.text, ours, command))
        return document.text

    def _entry(self, command: str) -> dict[str, Any]:
        hook = {"command": command, "timeout": entries.HOOK_TIMEOUT_SECS}
        return hook if self.is_flat else {"hooks": [{"type": "command", **hook}]}

    def remove(self, text: str, originals: Originals) -> str:
        document = Document(text, dict(originals))
        before = document.text
        for event in self.events:
            while self._remove_one(document, event):
                document.restore_if_empty("hooks", event)
        if document.text == before:
            return text
        document.restore_if_empty("hooks")
        if "version" in originals and document.root.value == {"version": 1}:
            document.remove(document.root, document.root.children[0])
        return document.restored_text()

    def _remove_one(self, document: Document, event: str) -> bool:
        listed = document.find("hooks", event)
        if listed is None:
            return False
        for container, hook, command in _hooks_in(listed):
            if entries.is_our_hook(command.value):
                document.remove(container, hook)
                return True
        return False


def _hooks_in(listed: Node) -> Iterator[tuple[Node, Node, Node]]:
    """Yield each of an event's hooks, as the array and the element that removing it takes, and then its command."""
    for item in listed.children:
        group = item.member("hooks")
        for hook in group.children if group else [item]:
            command = hook.member("command")
            if command is None:
                continue
            if group and len(group.children) > 1:
                yield group, hook, command
            else:
                yield listed, item, command
