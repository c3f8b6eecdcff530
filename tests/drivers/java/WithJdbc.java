import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;

/** The JDBC driver, which turns to named statements and binary results once a statement has run five times. */
final class WithJdbc {
    private WithJdbc() {}

    public static void main(String[] arguments) throws IOException, SQLException {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        var output = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        try (Connection reader = connect(); Connection writer = connect()) {
            for (String line = input.readLine(); line != null; line = input.readLine()) {
                String[] words = line.split(" ");
                int id = Integer.parseInt(words[1]);
                output.println(words[0].equals("read") ? read(reader, id) : write(writer, id, Integer.parseInt(words[2])));
            }
        }
    }

    private static Connection connect() throws SQLException {
        var env = System.getenv();
        String url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE");
        return DriverManager.getConnection(url, env.get("PGUSER"), "");
    }

    private static String read(Connection connection, int id) throws SQLException {
        try (PreparedStatement statement = connection.prepareStatement("SELECT name, price FROM product WHERE id = ?")) {
            statement.setInt(1, id);
            try (ResultSet rows = statement.executeQuery()) {
                return rows.next() ? rows.getString("name") + "," + rows.getInt("price") : "(none)";
            }
        }
    }

    private static String write(Connection connection, int id, int price) throws SQLException {
        try (PreparedStatement statement = connection.prepareStatement("UPDATE product SET price = ? WHERE id = ?")) {
            statement.setInt(1, price);
            statement.setInt(2, id);
            return Integer.toString(statement.executeUpdate());
        }
    }
}
