from jaxqp._cli.main import command

if __name__ == "__main__":
    command()
