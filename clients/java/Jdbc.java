import java.net.URI;
import java.sql.Connection;
import java.sql.DatabaseMetaData;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.ArrayList;
import java.util.List;
import org.postgresql.util.PSQLException;

/** pgJDBC, with DatabaseMetaData and a fetch size. What it prints is compared with ../transcript.txt. */
public final class Jdbc {
  private static final int CUSTOMERS = 7;
  private static final int PAGE = 3;

  private Jdbc() {}

  /** Takes the steps as the role in DATABASE_URL. */
  public static void main(String[] args) throws SQLException {
    URI url = URI.create(System.getenv("DATABASE_URL"));
    String[] login = url.getUserInfo().split(":");
    String address = "jdbc:postgresql://" + url.getHost() + ":" + url.getPort() + url.getPath();
    try (Connection db = DriverManager.getConnection(address, login[0], login[1])) {
      // The driver honours a fetch size only inside a transaction.
      db.setAutoCommit(false);
      db.setReadOnly(true);
      describe(db.getMetaData());
      read(db);
      page(db);
      carryOn(db);
    }
  }

  private static void describe(DatabaseMetaData schema) throws SQLException {
    show("tables", column(schema.getTables(null, "public", "%", new String[] {"TABLE"}), "TABLE_NAME"));
    List<String> columns = column(schema.getColumns(null, "public", "customers", "%"), "COLUMN_NAME");
    show("columns", columns.stream().sorted().toList());
    require(column(schema.getPrimaryKeys(null, "public", "customers"), "COLUMN_NAME"), "id");
    require(column(schema.getImportedKeys(null, "public", "orders"), "FKCOLUMN_NAME"), "customer_id");
    require(column(schema.getIndexInfo(null, "public", "customers", true, true), "COLUMN_NAME"), "email", "id");
  }

  private static void read(Connection db) throws SQLException {
    try (PreparedStatement query = db.prepareStatement("SELECT * FROM customers WHERE id = ?")) {
      for (int id = 1; id <= CUSTOMERS; id++) {
        query.setInt(1, id);
        ResultSet row = query.executeQuery();
        List<String> values = new ArrayList<>();
        while (row.next()) {
          for (int i = 1; i <= row.getMetaData().getColumnCount(); i++) {
            values.add(String.valueOf(row.getObject(i)));
          }
        }
        show("row", values);
      }
    }
  }

  private static void page(Connection db) throws SQLException {
    String sql = "SELECT email FROM customers ORDER BY id";
    try (Statement query = db.createStatement(); Statement probe = db.createStatement()) {
      query.setFetchSize(PAGE);
      ResultSet rows = query.executeQuery(sql);
      // The open portal shows that the driver did not take all the rows at once.
      require(column(probe.executeQuery("SELECT statement FROM pg_cursors WHERE name <> ''"), "statement"), sql);
      List<String> emails = column(rows, "email");
      for (int start = 0; start < emails.size(); start += PAGE) {
        show("page", emails.subList(start, Math.min(start + PAGE, emails.size())));
      }
    }
    db.commit();
  }

  private static void carryOn(Connection db) throws SQLException {
    try (Statement query = db.createStatement()) {
      try {
        query.executeQuery("SELECT number FROM cards");
      } catch (PSQLException error) {
        require(List.of(error.getSQLState()), "42501");
        show("refused", List.of(error.getServerErrorMessage().getMessage()));
      }
      db.rollback();
      show("count", column(query.executeQuery("SELECT count(*) FROM customers"), "count"));
    }
    db.commit();
  }

  private static List<String> column(ResultSet rows, String name) throws SQLException {
    try (rows) {
      List<String> values = new ArrayList<>();
      while (rows.next()) {
        values.add(rows.getString(name));
      }
      return values;
    }
  }

  private static void require(List<String> actual, String... expected) {
    if (!actual.equals(List.of(expected))) {
      throw new AssertionError("expected " + List.of(expected) + ", got " + actual);
    }
  }

  private static void show(String label, List<String> values) {
    System.out.println(label + ": " + String.join(" ", values));
  }
}
