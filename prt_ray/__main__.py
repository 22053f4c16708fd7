"""The program's entry, which imports little before the hash seed is settled."""

from prt_ray.runtime.hashing import restart_with_hash_seed


def main() -> None:
    restart_with_hash_seed()
    from prt_ray import cli

    cli.main()


if __name__ == "__main__":
    main()
