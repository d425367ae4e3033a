"""Opening a stack for work."""

from torchmar.batch.work import Recipe
from torchmar.io.inputs import Item
from torchmar.io.reader import Reader
from torchmar.io.stacks import Stack


def open_item(item: Item, reader: Reader, recipe: Recipe) -> Stack:
    return item.open()
