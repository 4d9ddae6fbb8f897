export const KiB = 1024;
export const MiB = 1024 * KiB;

const SECOND = 1000;
const MINUTE = 60 * SECOND;

/** Every time limit that is not a setting, and the bounds on what the proxy holds. See docs/reliability.md. */
export const LIMITS = {
  // Clients
  headerBytes: 64 * KiB,
  headerMs: 30 * SECOND,
  connectionsPerListener: 2048,
  requestsPerListener: 2048,
  /** For each program that finds a caller's account. */
  lookUpMs: 5 * SECOND,

  // Bodies
  bufferBytes: 24 * MiB,
  replayBodyBytes: MiB,

  // Connections to upstreams
  /** Longer than the 30 s after which a Mac's resolver gives up, so that its own verdict is the one reported. */
  dnsMs: 40 * SECOND,
  /** A look-up that takes longer goes on in the background, and the last known addresses are used. */
  slowDnsMs: 250,
  connectMs: 5 * SECOND,
  /** Between the attempts at a name's addresses (RFC 8305). */
  staggerMs: 250,
  tlsMs: 5 * SECOND,
  /** A managed Mac's keychain can take 10 s. After this long, TLS goes on without it. */
  systemStoreMs: MINUTE,
  writeReuseMs: 50,

  // Handshakes and health checks
  callMs: 3 * SECOND,
  slowCallMs: 10 * SECOND,
  smallReplyBytes: 64 * KiB,
  /** Each step of a handshake has its own limit, so this is reached only if several are slow. */
  sessionWaitMs: MINUTE,
  keyCommandMs: 30 * SECOND,
  keyCommandBytes: 64 * KiB,

  // Retries
  settlingMs: 10 * SECOND,

  // The process
  drainQuietMs: 2 * SECOND,
  /** For `id`, `ps`, `scutil` and the like. */
  toolMs: 5 * SECOND,
  /** A terminal may send SIGHUP a moment before it closes. */
  hangUpMs: SECOND,
  filePollMs: SECOND,
  fileBytes: MiB,
};

export type Limits = typeof LIMITS;
