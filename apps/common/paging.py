"""Cursor pages for /v1 lists."""

from typing import Any, TypeVar

from django.db.models import Model, Q, QuerySet
from pydantic import BaseModel, Field

from apps.common.inputs import Moment

M = TypeVar("M", bound=Model)


class PageQuery(BaseModel):
    """Query strings hold only text, so unlike a body these fields are coerced."""

    limit: int = Field(50, ge=1, le=500)
    cursor: int | None = Field(None, ge=0, lt=2**63, description="From the previous page.")


class PeriodQuery(PageQuery):
    after: Moment | None = Field(None, description="From this time on.")
    before: Moment | None = None

    def period(self, field: str) -> Q:
        bounds = {f"{field}__gte": self.after, f"{field}__lt": self.before}
        return Q(**{lookup: moment for lookup, moment in bounds.items() if moment is not None})


class Page(BaseModel):
    cursor: str | None = Field(description="Pass it to get the next page. Null on the last one.")


def newest_first(rows: QuerySet[M], query: PageQuery, key: str = "pk") -> tuple[list[M], Any]:
    """A page and the cursor of the next. Rows added meanwhile shift nothing."""
    if query.cursor is not None:
        rows = rows.filter(**{f"{key}__lt": query.cursor})
    found = list(rows.order_by(f"-{key}")[: query.limit + 1])
    page = found[: query.limit]
    return page, str(getattr(page[-1], key)) if len(found) > query.limit else None
