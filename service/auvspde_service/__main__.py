from auvspde_service.cli import main

main()
