"""A page, read back with an HTML parser. Every page read here must be self-contained."""

import base64
import re
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder, fromstring

VOID = {"meta", "link", "img", "br"}
FETCHING = {"script", "iframe", "object", "embed", "form", "base", "video", "audio"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.builder = TreeBuilder()
        self.feed(source)
        self.root = self.builder.close()
        self.text = text_of(self.root.find("body"))
        self.images = [each.get("src") for each in self.root.iter("img")]
        assert not FETCHING & {each.tag for each in self.root.iter()}
        assert not re.search(r"url\(|@import", self.root.findtext("head/style"))
        assert all(address.startswith(("#", "data:")) for address in addresses(self.root))
        for image in self.images:
            if image.startswith("data:image/svg"):
                drawing = base64.b64decode(image.partition(",")[2]).decode()
                assert all(
                    address.startswith(("#", "data:image/png")) for address in addresses(fromstring(drawing))
                )
                assert not re.search(r"url\((?!#)|@import", drawing)

    def handle_starttag(self, tag, attributes):
        self.builder.start(tag, dict(attributes))
        if tag in VOID:
            self.builder.end(tag)

    def handle_endtag(self, tag):
        assert self.builder.end(tag).tag == tag

    def handle_data(self, data):
        self.builder.data(data)

    def table(self, name):
        """The rows of the table under the heading with this id, by the words of its header."""
        header, *rows = self.root.findall(f".//div[@aria-labelledby='{name}']//tr")
        return [dict(zip(map(text_of, header), map(text_of, row), strict=False)) for row in rows]

    def field(self, label):
        items = [text_of(each) for found in self.root.iter("dl") for each in found]
        return items[items.index(label) + 1]


def text_of(element):
    return " ".join("".join(element.itertext()).split())


def addresses(root):
    return [value for each in root.iter() for name, value in each.items() if re.search("src|href", name)]
