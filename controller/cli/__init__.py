"""The `loopwright` command. Each command imports what it needs when it runs, so that `--help` is quick."""

from importlib import import_module

from controller.cli import cert, user
from controller.support.commands import new_app, run_app

# Each is the function of that name in the file of that name. `--help` lists them in this order.
_COMMANDS = "demo init run check accept browse analyze steptest identify tune export report"

app = new_app("Model-based process control over OPC UA.")
for name in _COMMANDS.split():
    app.command()(getattr(import_module(f"controller.cli.{name}"), name))
app.add_typer(cert.app, name="cert")
app.add_typer(user.app, name="user")


def main() -> None:
    run_app(app, "loopwright")
