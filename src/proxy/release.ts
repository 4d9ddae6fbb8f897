// `node:http` allocates a buffer for every 64 KiB of a body. Left to the collector, tens of megabytes of them pile
// up, and each new one lands on cold memory. Freed as soon as they are written, the same warm pages serve again.
let closedPort: InstanceType<typeof MessageChannel>['port1'] | undefined;

/** Frees chunks that nothing will read again; they become empty. One that shares its memory is left alone. */
export function release(chunks: Buffer[]): void {
  const owned = chunks
    .filter((chunk) => chunk.length === chunk.buffer.byteLength)
    .map(({ buffer }) => buffer as ArrayBuffer);
  if (owned.length === 0) return;
  if (!closedPort) {
    closedPort = new MessageChannel().port1;
    closedPort.close();
  }
  // What is transferred to nobody is freed at once. From Node 22, `buffer.transfer(0)` says the same more plainly.
  closedPort.postMessage(null, owned);
}
