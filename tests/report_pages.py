"""An HTML report as the standard library's parser reads it."""

from collections import defaultdict
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, content):
        super().__init__()
        self.tags, self.texts, self.text, self._open = [], defaultdict(list), "", None
        self.feed(content.decode())
        self.pictures = [named["src"] for tag, named in self.tags if tag == "img"]
        (self.policy,) = (named["content"] for _, named in self.tags if "http-equiv" in named)
        self.command = self.texts["pre"][-1]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self._open = tag

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, text):
        self.texts[self._open].append(text)
        self.text += text
