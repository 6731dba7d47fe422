"""``haltrial serve``, and the commands that look after a trial that is being served."""

import logging
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from hal.common.errors import InputError
from haltrial.cli import options, output
from haltrial.cli.destinations import check_outputs
from haltrial.cli.options import TrialFile
from haltrial.report.text import aligned


def serve(
    trial: TrialFile,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(help="0 takes any that is free.")] = 8000,
) -> None:
    """Serve a trial over HTTP, until Ctrl-C. Make its tokens with 'trial token'."""
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise InputError(
            "serve needs FastAPI and uvicorn. Install haltrial with its 'serve' extra."
        )
    from haltrial.service import server

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logger = logging.getLogger("haltrial.service")
    logger.addHandler(handler)
    try:
        server.serve(trial, host, port)
    finally:
        logger.removeHandler(handler)


def token(
    trial: TrialFile,
    role: Annotated[
        Literal["app", "viewer"] | None,
        Option(help="Make a token: an app's assigns and records, and a viewer's sees results."),
    ] = None,
    revoke: Annotated[int | None, options.text("End a token, at once.", "NUMBER")] = None,
    listing: Annotated[bool, Option("--list", help="List the tokens' numbers and roles.")] = False,
    as_json: options.Json = False,
) -> None:
    """Make, list or revoke the tokens of 'haltrial serve'. A token is shown once."""
    from design.trial.tokens import Tokens

    if (role is not None) + (revoke is not None) + listing != 1:
        raise InputError("Give one of --role app, --role viewer, --revoke NUMBER and --list.")
    tokens = Tokens(trial)
    if role is not None:
        number, text = tokens.issue(role)
        output.show(as_json, {"token": text, "id": number, "role": role}, [text])
        output.say(f"That is token number {number}, for the role {role}. It is not shown again.")
    elif revoke is not None:
        tokens.revoke(revoke)
        output.show(as_json, {"revoked": revoke}, [f"Token number {revoke} is revoked."])
    else:
        found = tokens.listed()
        rows = [[str(one.id), one.role, one.created, one.revoked or "no"] for one in found]
        table = aligned([["number", "role", "created", "revoked"], *rows])
        output.show(as_json, {"tokens": [one._asdict() for one in found]}, table)


def backup(
    trial: TrialFile,
    copy: Annotated[Path, Argument(help="A new file.", show_default=False)],
    as_json: options.Json = False,
) -> None:
    """Copy a trial safely, even while it is in use, and check the copy's digests."""
    from design import Trial
    from design.trial.database import Database

    check_outputs({"The copy": copy}, trial)
    Database(trial).back_up(copy)
    with Trial.open(copy) as opened:
        n_events = opened.n_events
    line = (
        f"Copied {n_events:,} events to {copy}. It holds the seed, so keep it as safe as the trial."
    )
    output.show(as_json, {"backup": str(copy), "events": n_events}, [line])
