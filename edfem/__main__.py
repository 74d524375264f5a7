from edfem._cli import main

main()
