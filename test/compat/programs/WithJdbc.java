import java.io.StringReader;
import java.sql.*;
import java.util.*;
import java.util.concurrent.*;
import org.postgresql.PGConnection;

/** Drives pgjdbc on six connections at once, at the address in the PG* variables. */
public class WithJdbc {
  public static void main(String[] args) throws Exception {
    ExecutorService threads = Executors.newFixedThreadPool(6);
    try {
      List<Future<String>> counts = new ArrayList<>();
      for (int worker = 0; worker < 6; worker++) {
        String owner = "jdbc" + worker;
        counts.add(threads.submit(() -> work(owner)));
      }
      StringJoiner line = new StringJoiner(" ");
      for (Future<String> count : counts) line.add(count.get());
      System.out.println(line);
    } finally {
      threads.shutdown();
    }
  }

  static String work(String owner) throws Exception {
    String url = "jdbc:postgresql://" + System.getenv("PGHOST") + ":" + System.getenv("PGPORT") + "/postgres";
    try (Connection conn = DriverManager.getConnection(url, "postgres", "")) {
      conn.setClientInfo("ApplicationName", owner);
      conn.setTransactionIsolation(Connection.TRANSACTION_REPEATABLE_READ);

      // The driver names a statement on its fifth use, and then asks for binary results.
      PreparedStatement echo = conn.prepareStatement("SELECT current_setting('application_name') || ?, 1.5::float8");
      for (int n = 0; n < 20; n++) {
        echo.setInt(1, n);
        check(first(echo.executeQuery()), owner + n);
      }

      conn.setAutoCommit(false);
      PreparedStatement insert = conn.prepareStatement("INSERT INTO items VALUES (?, ?)");
      insert.setString(1, owner);
      for (int n = 0; n < 120; n++) {
        insert.setInt(2, n);
        insert.addBatch();
        if (n % 10 < 9) continue;
        insert.executeBatch();
        conn.commit();
      }
      for (int round = 0; round < 8; round++) {
        try {
          insert.executeUpdate();
          throw new AssertionError("the duplicate was accepted");
        } catch (SQLException error) {
          check(error.getSQLState(), "23505");
        }
        conn.rollback();
        conn.createStatement().execute("SET TIME ZONE " + round);
        conn.commit();
      }
      conn.unwrap(PGConnection.class).getCopyAPI().copyIn("COPY items FROM STDIN", new StringReader(owner + "\t120\n"));
      conn.commit();

      check(conn.getTransactionIsolation(), Connection.TRANSACTION_REPEATABLE_READ);
      check(conn.getMetaData().getTables(null, "public", "items", null).next(), true);
      PreparedStatement all = conn.prepareStatement("SELECT n FROM items WHERE owner = ? ORDER BY n");
      all.setString(1, owner);
      all.setFetchSize(25);
      int count = 0;
      for (ResultSet rows = all.executeQuery(); rows.next(); ) check(rows.getInt(1), count++);
      conn.commit();
      return String.valueOf(count);
    }
  }

  static String first(ResultSet rows) throws SQLException {
    rows.next();
    return rows.getString(1);
  }

  static void check(Object actual, Object expected) {
    if (!expected.equals(actual)) throw new AssertionError("expected " + expected + " but got " + actual);
  }
}
