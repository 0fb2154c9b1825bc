from fedfwer.cli import main

main()
