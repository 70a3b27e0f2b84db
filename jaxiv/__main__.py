from jaxiv.cli.main import main

main()
