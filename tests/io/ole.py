"""A writer of small OLE containers, after Microsoft's [MS-CFB]. No kept library makes them."""

import struct
from pathlib import Path

END, FREE, FAT, SECTOR, MINI = 0xFFFFFFFE, 0xFFFFFFFF, 0xFFFFFFFD, 512, 64


class _Chains:
    def __init__(self, size):
        self.size, self.content, self.links = size, b"", []

    def add(self, content):
        first, count = len(self.links), -(-len(content) // self.size)
        self.content += content.ljust(count * self.size, b"\0")
        self.links += [*range(first + 1, first + count), END]
        return first

    def table(self):
        links = self.links + [FREE] * (-len(self.links) % 128)
        return struct.pack(f"<{len(links)}I", *links)


def write_ole(path, streams):
    """`streams` maps names such as `Storage/Stream` to their bytes."""
    large, small = _Chains(SECTOR), _Chains(MINI)
    entries = {"": {"name": "Root Entry", "kind": 5}}
    for name in sorted({*streams, *(name.rpartition("/")[0] for name in streams)} - {""}):
        parent, _, leaf = name.rpartition("/")
        entries[name] = {"name": leaf, "kind": 1, "right": entries[parent].get("child", FREE)}
        entries[parent]["child"] = len(entries) - 1
        if content := streams.get(name):
            start = (small if len(content) < 4096 else large).add(content)
            entries[name] |= {"kind": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": large.add(small.content), "size": len(small.content)}
    mini, directory = large.add(small.table()), b""
    for entry in entries.values():
        name = entry["name"].encode("utf-16-le")
        links = (FREE, entry.get("right", FREE), entry.get("child", FREE))
        place = (entry.get("start", 0), entry.get("size", 0))
        directory += struct.pack(
            "<64sHBB3I36xIQ", name, len(name) + 2, entry["kind"], 1, *links, *place
        )
    root, count = large.add(directory), -(-len(large.links) // 127)
    tables = [*range(len(large.links), len(large.links) + count), *[FREE] * (109 - count)]
    large.links += [FAT] * count
    sizes = (count, root, 0, 4096, mini, len(small.table()) // SECTOR, END, 0)
    header = struct.pack(
        "<8s16x5H10x8I109I", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6, *sizes, *tables
    )
    Path(path).write_bytes(header + large.content + large.table())
    return path
