"""A conversation's page."""

from django.http import HttpRequest, HttpResponse
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from apps.common.inputs import parse_input
from apps.keys import actions
from apps.keys.api.identity import browser_caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.records import records_of
from apps.memory.services.conversations import ConversationQuery, get_conversation
from apps.playground.frame import render_in_space
from apps.playground.items import conversation_item, conversation_url


@require_safe
@never_cache
def conversation_page(request: HttpRequest, name: str) -> HttpResponse:
    query = parse_input(ConversationQuery, {field: value for field, value in request.GET.items() if value})
    conversation = get_conversation(browser_caller(request), NamespaceClaim(namespace=name), query)
    space, rows = conversation.space, conversation.messages
    first, last = rows[0], rows[-1]
    writers = {row.writer: row.writer_name for row in rows}
    may_delete = any(space.allows(actions.DELETE, writer=writer) for writer in writers)
    context = {
        "item": conversation_item(last),
        "said": [dict(record) for record in records_of(rows)],
        "first_speaker": first.speaker,
        "writers": list(writers.items()),
        "at": query.at,
        "earlier_url": conversation_url(first, at_message=True) if conversation.has_earlier else None,
        "later_url": conversation_url(last, at_message=True) if conversation.has_later else None,
        "upload_id": first.upload_id if space.allows(actions.READ_FILES) else None,
        "can_delete": may_delete and not first.upload_id,
    }
    return render_in_space(request, space, "playground/conversation.html", context, tab="memories")
