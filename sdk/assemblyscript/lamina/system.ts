// What AssemblyScript's library would ask of JavaScript. `asc --use` points it here.

@external("wasi_snapshot_preview1", "random_get")
declare function randomGet(to: usize, length: usize): i32;

@external("wasi_snapshot_preview1", "fd_write")
declare function fdWrite(fd: i32, vectors: usize, count: i32, written: usize): i32;

const SCRATCH_BYTES: i32 = 1024;
// Static, since abort must work when the heap is what failed.
const SCRATCH: usize = memory.data(16 + SCRATCH_BYTES, 8);

export function fillRandom(to: usize, length: usize): void {
  if (randomGet(to, length) != 0) unreachable();
}

export function seed(): f64 {
  fillRandom(SCRATCH, 8);
  return load<f64>(SCRATCH);
}

function complain(text: string): void {
  const units: i32 = min<i32>(text.length, SCRATCH_BYTES / 3);
  store<usize>(SCRATCH, SCRATCH + 16);
  store<usize>(SCRATCH, String.UTF8.encodeUnsafe(changetype<usize>(text), units, SCRATCH + 16), 4);
  fdWrite(2, SCRATCH, 1, SCRATCH + 8);
}

/** Writes a throw or a failed assertion to the plugin's log, and traps. */
export function abort(message: string | null, file: string | null, line: u32, column: u32): void {
  complain(message === null ? "aborted" : message);
  complain(" in ");
  complain(file === null ? "the plugin" : file);
  complain(`:${line}:${column}\n`);
  unreachable();
}
