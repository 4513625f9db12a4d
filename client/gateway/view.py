"""What the gateway knows of one version of the dataset."""

from pcbr.client import Client, FileInfo, UsageError, Windows
from pcbr.core.formats.index import name_to_text
from pcbr.core.formats.manifest import file_tag

HOME_PAGE = b"index.html"
ICON = b"favicon.ico"


class View:
    """One version of the dataset, which a request keeps to its end."""

    def __init__(self, client: Client, listings: bool) -> None:
        self.client = client.snapshot()
        self.windows: Windows = self.client.windows()
        self.file_count = sum(self.client.size_classes().values())
        self.listings = listings
        # Every gateway asks this before any request, so the look-up shows nothing.
        home_page, icon = self.client.stat_many([HOME_PAGE, ICON])
        self._has_home_page = isinstance(home_page, FileInfo)
        self.lacks_icon = isinstance(icon, UsageError)

    def may_list(self, folder: bytes) -> bool:
        """Whether a request for that folder could end in a listing.

        This is known without looking the folder up. So the index can be downloaded first, and the
        download does not show whether the folder has an index.html.
        """
        is_home_page = self._has_home_page and not folder
        return self.listings and not is_home_page

    def etag(self, path: bytes) -> str:
        """A tag of the path alone, so that conditions are judged alike for absent names."""
        return f'"{file_tag(self.client.info.id, name_to_text(path))}"'
