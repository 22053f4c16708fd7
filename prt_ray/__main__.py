"""The program's entry, which imports little before its environment is settled."""

from prt_ray.runtime.environment import restart_as_command


def main() -> None:
    restart_as_command()
    from prt_ray import cli
    from prt_ray.runtime import command

    command.run(cli.main)


if __name__ == "__main__":
    main()
