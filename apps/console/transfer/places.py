"""Giving imported messages the order that they had in their threads."""

from collections import defaultdict

from apps.memory.models import Entry

CHUNK_ROWS = 1000


class ThreadPlaces:
    """The imported entries of each thread, by the place that they had on the other node.

    Lines come in the order of writing, so a correction whose first version is gone arrives after later messages.
    """

    def __init__(self) -> None:
        self.threads: dict[tuple[int | None, str], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))

    def note(self, entry: Entry, place: int) -> None:
        self.threads[entry.namespace_id, entry.thread][place].append(entry.pk)

    def put_in_order(self) -> None:
        """Share out each thread's own ids as its places, so that later messages still come after them."""
        for by_place in self.threads.values():
            free_places = sorted(min(entry_ids) for entry_ids in by_place.values())
            wanted: dict[int, int] = {}
            for old_place, place in zip(sorted(by_place), free_places, strict=True):
                wanted |= dict.fromkeys(by_place[old_place], place)
            entries = Entry.objects.filter(pk__in=wanted).only("position")
            moved = [entry for entry in entries if entry.place != wanted[entry.pk]]
            for entry in moved:
                entry.position = wanted[entry.pk]
            Entry.objects.bulk_update(moved, ["position"], batch_size=CHUNK_ROWS)
