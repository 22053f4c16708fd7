from prt_ray.cli import main

main()
