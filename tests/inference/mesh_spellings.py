"""Writers that spell one mesh in a format's legal ways, chosen by a random generator."""

import struct

import numpy as np


def pick(rng, *options):
    return options[rng.integers(len(options))]


def spelt(rng, point):
    return [pick(rng, "{!r}", "{:+.9f}", "{:.12e}", "{:.12E}").format(float(x)) for x in point]


def text(rng, rows, comments=False, blanks=True):
    newline, lines = pick(rng, "\n", "\r\n", "\r"), []
    for row in rows:
        if comments and rng.random() < 0.2:
            lines.append(pick(rng, "# 3 0 1 2", "  #v 9 9 9", "# OFF, größer", "#", "# C:\\out\\"))
        if blanks and rng.random() < 0.1:
            lines.append(pick(rng, "", " \t"))
        words = pick(rng, " ", "\t", "   ").join(map(str, row))
        after = pick(rng, "", " ", " # 1 2", "#f 1 2 3") if comments else pick(rng, "", " ")
        lines.append(pick(rng, "", "  ", "\t") + words.replace("\n", newline) + after)
    return newline.join(lines) + pick(rng, "", newline, 2 * newline)


def encoded(rng, content):
    return content.encode(pick(rng, "utf-8", "utf-8", "utf-8-sig", "latin-1", "utf-16"))


def off(rng, vertices, faces):
    keyword, extras = pick(
        rng, ("OFF", 0), ("", 0), ("COFF", 4), ("NOFF", 3), ("STCNOFF", 9), ("4OFF", 0)
    )
    counts = [len(vertices), len(faces), pick(rng, 0, 77)]
    head = pick(rng, [[keyword], counts], [[keyword, *counts]], [[keyword], counts[:2]])
    if keyword == "OFF":
        head = pick(rng, head, [[f"OFF{counts[0]}", *counts[1:]]])
    if keyword == "4OFF":
        vertices = 2 * np.c_[vertices, np.ones(len(vertices))]
    points = [[*spelt(rng, vertex), *[1] * extras] for vertex in vertices]
    colour = pick(rng, [], [], [7], [255, 0, 0], [0.5, 0.5, 0.5, 1.0])
    polygons = [[len(face), *face, *pick(rng, colour, [])] for face in faces]
    if len(head[-1]) > 2 and rng.random() < 0.3:  # lines may break anywhere
        words = [word for row in points for word in row]
        points = [words[at : at + 7] for at in range(0, len(words), 7)]
        if not colour:
            polygons = [[word for row in polygons for word in row]]
    return encoded(rng, text(rng, head + points + polygons, comments=True))


def obj(rng, vertices, faces):
    rows, written = [["mtllib", "absent.mtl"], ["vt", 0, 0], ["vn", 0, 0, 1]], 0
    extras = pick(rng, [], [1.0], [0.2, 0.4, 0.6])
    for number, face in enumerate(faces):
        needed = max(written, pick(rng, max(face) + 1, max(face) + 1, max(face) + 3))
        rows += [["v", *spelt(rng, vertex), *extras] for vertex in vertices[written:needed]]
        written = min(needed, len(vertices))
        rows.append(pick(rng, ["o", f"part{number}"], ["g"], ["usemtl", "f"], ["l", 1, 2], []))
        form = pick(rng, "{}", "{}/1", "{}//1", "{}/-1/-1")
        corners = [form.format(pick(rng, corner + 1, corner - written)) for corner in face]
        rows.append(["f", corners[0], *pick(rng, [], ["\\\n"]), *corners[1:]])
    return encoded(rng, text(rng, rows, comments=True))


def ply(rng, vertices, faces, encoding):
    codes = {"uchar": "B", "uint8": "B", "short": "h", "ushort": "H", "int": "i", "uint32": "I"}
    codes |= {"float": "f", "float32": "f", "double": "d"}
    real, count = pick(rng, "float", "float32", "double"), pick(rng, "uchar", "uint8", "int")
    columns = {
        "vertex": [(real, axis, vertices[:, i].tolist()) for i, axis in enumerate("xyz")],
        "face": [
            (
                f"list {count} {pick(rng, 'int', 'uint32', 'ushort')}",
                pick(rng, "vertex_indices", "vertex_index"),
                faces,
            )
        ],
    }
    for element, extra in (
        ("vertex", ("uchar", "red", [10] * len(vertices))),
        ("vertex", ("list uchar short", "seen_by", [[1] * (i % 3) for i in range(len(vertices))])),
        ("face", ("short", "flags", [13] * len(faces))),
        ("face", ("list uchar float", "texcoord", [[0.5] * 2 * len(face) for face in faces])),
        ("edge", ("int", "vertex1", [0, 1])),
        ("material", ("float", "shine", [])),
    ):
        if rng.random() < 0.4:
            columns.setdefault(element, []).append(extra)
    head, rows = [f"format {encoding} 1.0", "comment before end_header", "obj_info größer"], []
    for element in rng.permutation(list(columns)):
        own = [columns[element][i] for i in rng.permutation(len(columns[element]))]
        head.append(f"element {element} {len(own[0][2])}")
        head += [f"property {kind} {name}" for kind, name, _ in own]
        for values in zip(*(column[2] for column in own), strict=True):
            rows.append(row := [])
            for (kind, _, _), value in zip(own, values, strict=True):
                *length, item = kind.removeprefix("list ").split()
                row += [(codes[name], len(value)) for name in length]
                row += [(codes[item], each) for each in (value if length else [value])]
    header = pick(rng, "\n", "\r\n", "\r").join(["ply", *head, "end_header", ""]).encode()
    if encoding == "ascii":
        return header + text(rng, [[value for _, value in row] for row in rows]).encode()
    order = "<" if "little" in encoding else ">"
    return header + b"".join(struct.pack(order + c, value) for row in rows for c, value in row)


def stl_text(rng, triangles):
    rows, name = [], pick(rng, "", "part", "vertex 1 2 3", "größer solid")
    for solid in np.array_split(triangles, pick(rng, 1, 3)):
        rows.append(["solid", name])
        for triangle in solid:
            rows += [["facet", "normal", *pick(rng, "000", ["nan"] * 3)], ["outer", "loop"]]
            rows += [*(["vertex", *spelt(rng, p)] for p in triangle), ["endloop"], ["endfacet"]]
        rows.append(["endsolid", pick(rng, name, "")])
    return encoded(rng, pick(rng, str, str.upper)(text(rng, rows)))


def stl_binary(rng, triangles):
    head = pick(rng, b"", b"solid part\nfacet normal", b"\xff\xfeCOLOR=").ljust(80, b" ")
    facets = (struct.pack("<12fH", 0, 0, 1, *t.ravel(), pick(rng, 0, 31744)) for t in triangles)
    return head + struct.pack("<I", len(triangles)) + b"".join(facets) + pick(rng, b"", b"\n")
