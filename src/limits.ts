export const KiB = 1024;
export const MiB = 1024 * KiB;

/** Bounds on what clients, servers and files can make the proxy hold or wait for. See docs/reliability.md. */
export const LIMITS = {
  headerBytes: 64 * KiB,
  headerMs: 30_000,
  connectionsPerListener: 2048,
  requestsPerListener: 2048,
  bufferBytes: 24 * MiB,
  replayBodyBytes: MiB,
  connectMs: 5000,
  tlsMs: 5000,
  callMs: 3000,
  slowCallMs: 10_000,
  writeReuseMs: 50,
  settlingMs: 10_000,
  drainQuietMs: 2000,
  lookUpMs: 5000,
  smallReplyBytes: 64 * KiB,
  fileBytes: MiB,
  keyCommandMs: 30_000,
  keyCommandBytes: 64 * KiB,
};

export type Limits = typeof LIMITS;
