export const KiB = 1024;
export const MiB = 1024 * KiB;

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;

/** The limits that several files share, that the manual publishes, or that tests shorten. Others stand beside their use. */
export const LIMITS = {
  // Clients
  headerBytes: 64 * KiB,
  headerLines: 256,
  headerMs: 30 * SECOND,
  connectionsPerListener: 2048,
  /** For one account or machine. Transfers come in bursts, and polls and monitors need only a few. */
  connectionShares: { registry: 256, queue: 64, ops: 64 },
  /** Connections that wait for their look-up, or have been turned away, hold only a descriptor. Past this, they are dropped. */
  socketsPerListener: 8192,
  /** How long a client may go on sending a body that has had its answer. */
  lingerMs: 30 * SECOND,
  /** For reading the table of sockets. */
  lookUpMs: 5 * SECOND,

  // Bodies
  bufferBytes: 20 * MiB,
  replayBodyBytes: MiB,
  /** A large download that gets less than this has stalled. Any link that works is many times faster. */
  slowestBytesPerSecond: KiB,

  // Parallel pulls
  parallelFromBytes: 64 * MiB,
  pieceBytes: 4 * MiB,
  /** For all pulls together. */
  readAheadBytes: 92 * MiB,
  /** One sample of the ordinary reply's rate. */
  measureMs: 300,
  /** The rate of the pieces is judged over intervals of this length. */
  pieceIntervalMs: 2 * SECOND,
  /** How long a pull stays on one connection after its pieces have first failed. It doubles each time. */
  pieceBackoffMs: 2 * SECOND,
  /** When pieces slow down, their connections are replaced once they are this old. */
  wornOutMs: 8 * SECOND,

  // Connections to upstreams
  /** Longer than the 30 s after which a Mac's resolver gives up, so that its own verdict is the one reported. */
  dnsMs: 40 * SECOND,
  /** A look-up that takes longer goes on in the background, and the last known addresses are used. */
  slowDnsMs: 250,
  connectMs: 5 * SECOND,
  tlsMs: 5 * SECOND,
  /** A managed Mac's keychain can take 10 s. After this long, TLS goes on without it. */
  systemStoreMs: MINUTE,
  /** A request that cannot be repeated gets only a connection that has answered this recently. */
  writeReuseMs: 50,

  // Handshakes and health checks
  /** A call gets this long, or twice as long as the slowest recent one, up to `slowCallMs`. */
  callMs: 3 * SECOND,
  slowCallMs: 10 * SECOND,
  slownessMemoryMs: 10 * MINUTE,
  /** Waiting clients can bring a retry forward, but only to this long after the last one. */
  handshakeGapMs: SECOND,
  healthCheckGapMs: 250,
  /** For this long, the same odd reply to the same request needs no new health check. */
  oddReplyMemoryMs: SECOND,
  smallReplyBytes: 64 * KiB,
  keyCommandMs: 30 * SECOND,
  keyCommandBytes: 64 * KiB,

  // Retries
  /** A body of this size shows that a pull or push is under way... */
  largeBodyBytes: MiB,
  /** ...and it stays so for this long, because a template is many requests with pauses between them. */
  underWayMs: 30 * SECOND,
  /** A server that has just restarted may answer with errors, so a request that waited for it retries this much longer. */
  settlingMs: 10 * SECOND,
  /** A download of which more than this would have to be read again elsewhere waits for its own upstream... */
  costlyRereadBytes: 64 * MiB,
  /** ...for as long as it has taken so far, which is what moving would cost, and at least for this long. */
  leastPatienceMs: 2 * SECOND,

  // Draining
  /** The pause between two layers of a pull. */
  drainQuietMs: 2 * SECOND,
  /** After this long, a small request is probably the end of a push, and a client may have given up. */
  slowRequestMs: SECOND,

  // Changing an installation
  /** Between two looks at the service's health, or at launchd. */
  pollMs: 50,
  healthMs: 3 * SECOND,
  /** `bootstrap` fails for a moment after the job has gone. */
  bootstrapPauseMs: 300,

  // The log
  logFlushMs: SECOND,

  // The process
  /** An event loop that has not turned for this long is stuck, and the watchdog ends the process. */
  stuckMs: 30 * SECOND,
  /** A clock or a timer that is off by more than this shows that the machine has slept. */
  clockJumpMs: 500,
  /** Between two looks at the key and certificate files. */
  filePollMs: SECOND,
  fileBytes: MiB,
};
