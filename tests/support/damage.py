from hypothesis import strategies as st

SYNTAX = [b'"', b"\n", b"\r", b",", b";", b"\t", b"\\", b"[", b"{", b"<", b"&", b"\x00", b"\xff\xfe", b'"\\ud83d"']


@st.composite
def damaged(draw, content):
    """`content`, with a few stretches replaced."""
    for _ in range(draw(st.integers(0, 4))):
        start, length = draw(st.integers(0, len(content))), draw(st.integers(0, 8))
        content = content[:start] + draw(st.sampled_from(SYNTAX) | st.binary(max_size=4)) + content[start + length :]
    return content
