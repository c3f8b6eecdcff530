import pg from "pg";

import { serve, show } from "./commands.js";

const pool = new pg.Pool();
const writer = await pool.connect();

await serve({
  read: async (id) => show((await pool.query("SELECT name, price FROM product WHERE id = $1", [id])).rows),
  write: async (id, price) => (await writer.query("UPDATE product SET price = $1 WHERE id = $2", [price, id])).rowCount,
});
