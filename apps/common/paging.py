"""Cursor pages for /v1 lists."""

from typing import Any, TypeVar

from django.db.models import Model, Q, QuerySet
from pydantic import BaseModel, Field

from apps.common.inputs import Moment

M = TypeVar("M", bound=Model)


class PageQuery(BaseModel):
    """The size and cursor of a page. Query strings hold only text, so unlike a body these fields are coerced."""

    limit: int = Field(50, ge=1, le=500)
    cursor: int | None = Field(None, ge=0, lt=2**63, description="From the previous page.")


class PeriodQuery(PageQuery):
    after: Moment | None = Field(None, description="From this time on.")
    before: Moment | None = None

    def period(self, field: str) -> Q:
        """Return the condition that `field` lies between `after` and `before`."""
        bounds = {f"{field}__gte": self.after, f"{field}__lt": self.before}
        return Q(**{lookup: moment for lookup, moment in bounds.items() if moment is not None})


class Page(BaseModel):
    cursor: str | None = Field(description="Pass it to get the next page. Null on the last one.")


def newest_first(rows: QuerySet[M], query: PageQuery, key: str = "pk") -> tuple[list[M], Any]:
    """Return a page of rows and the cursor of the next page, if any. Rows added meanwhile shift nothing."""
    if query.cursor is not None:
        rows = rows.filter(**{f"{key}__lt": query.cursor})
    found = list(rows.order_by(f"-{key}")[: query.limit + 1])
    page = found[: query.limit]
    if len(found) <= query.limit:
        return page, None
    return page, str(getattr(page[-1], key))
