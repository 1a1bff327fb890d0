"""`engram disconnect HOST`: take out of a host's settings what `connect` put in, and forget its key."""

from engram_client.cli.setup import questions
from engram_client.cli.setup.hosts import HOSTS
from engram_client.cli.setup.plans import plan_disconnecting


def main(arguments: list[str]) -> int:
    options = questions.parser_for("disconnect", "Take Engram out of a host's settings.").parse_args(arguments)
    title = HOSTS[options.host].title
    plan = plan_disconnecting(options.host)
    if not plan.lines:
        print(f"{title} is not connected, so there is nothing to change.")
        return 0
    print("\n".join(plan.lines), end="\n\n")
    if not options.yes:
        questions.confirm()
        # A host that is running may have written to its files meanwhile.
        plan = plan_disconnecting(options.host)
    plan.carry_out()
    print(f"{title} is disconnected from its next start. Its memories stay, and its key works until it is revoked.")
    return 0
