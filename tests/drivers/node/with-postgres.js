import postgres from "postgres";

import { serve, show } from "./commands.js";

const sql = postgres();
const writer = await sql.reserve();

await serve({
  read: async (id) => show(await sql`SELECT name, price FROM product WHERE id = ${id}`),
  write: async (id, price) => (await writer`UPDATE product SET price = ${price} WHERE id = ${id}`).count,
});
