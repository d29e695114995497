from tests.reports.browser import browser, show

__all__ = ["browser", "show"]
