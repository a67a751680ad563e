"""What the site needs that GitHub's view of these pages does not."""


def on_page_markdown(markdown: str, **_: object) -> str:
    """GitHub needs a formula's bar escaped in a table. MkDocs would print the backslash."""
    return markdown.replace("\\|", "|")
