"""LangChain's SQL toolkit against the portable edition of ../portable.sql, set up as docs/clients.md says."""

from langchain_community.agent_toolkits.sql.toolkit import SQLDatabaseToolkit
from langchain_community.utilities.sql_database import SQLDatabase
from langchain_core.language_models import FakeListLLM
from sqlalchemy import create_engine, make_url

from steps import URL

TOKEN = "EMA_bc4a86215e4ed83a"


def main() -> None:
    engine = create_engine(make_url(URL).set(drivername="postgresql+psycopg"))
    with engine.connect() as connection:
        names = list(
            connection.exec_driver_sql("SELECT table_name FROM agentmask.describe_tables()").scalars()
        )
    database = SQLDatabase(engine, view_support=True, include_tables=names)

    # Only the query checker would call the model.
    toolkit = SQLDatabaseToolkit(db=database, llm=FakeListLLM(responses=[]))
    tools = {tool.name: tool for tool in toolkit.get_tools()}
    assert tools["sql_db_list_tables"].invoke("") == "contacts, customers"
    schema = tools["sql_db_schema"].invoke("customers, contacts")
    assert "email TEXT" in schema and schema.count(TOKEN) == 2 and "example" not in schema, schema
    query = tools["sql_db_query"]
    assert query.invoke("SELECT * FROM customers") == f"[(1, 'pro', '{TOKEN}')]"
    assert "permission denied" in query.invoke("SELECT number FROM cards")


main()
