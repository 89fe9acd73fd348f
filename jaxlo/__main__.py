from jaxlo.cli.main import main

main()
