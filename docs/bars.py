"""GitHub needs a formula's bar escaped in a table. The site would print the backslash."""

from markdown import Extension
from markdown.postprocessors import Postprocessor


class _Unescaped(Postprocessor):
    def run(self, text):
        return text.replace("\\|", "|")


class Bars(Extension):
    def extendMarkdown(self, md):
        md.postprocessors.register(_Unescaped(md), "bars", 0)
