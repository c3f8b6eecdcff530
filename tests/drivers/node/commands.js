import process from "node:process";
import { createInterface } from "node:readline";

/**
 * @param {{name: string, price: number}[]} rows
 * @returns {string}
 */
export function show(rows) {
  return rows.map((row) => `${row.name},${row.price}`).join(";") || "(none)";
}

/**
 * The loop that every worker shares.
 * @param {Record<string, (...numbers: number[]) => Promise<string | number>>} commands
 * @returns {Promise<never>}
 */
export async function serve(commands) {
  for await (const line of createInterface({ input: process.stdin })) {
    const [name, ...numbers] = line.split(" ");
    process.stdout.write(`${await commands[name](...numbers.map(Number))}\n`);
  }
  process.exit();
}
