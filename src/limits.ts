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
  /** How long a change to an account's groups may go unnoticed. */
  groupsMs: 10 * SECOND,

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
  /** A body of this size shows that a pull or push is under way... */
  largeBodyBytes: MiB,
  /** ...and it stays so for this long, because a template is many requests with pauses between them. */
  underWayMs: 30 * SECOND,
  settlingMs: 10 * SECOND,

  // Draining
  /** The pause between two layers of a pull. */
  drainQuietMs: 2 * SECOND,
  /** A small request that has run for this long is probably the end of a push. */
  slowRequestMs: SECOND,
  /** An empty poll takes 10 s, and launchd kills the process 10 s after the drain timeout. So the last poll is... */
  lastPollBeforeMs: SECOND,
  /** ...forwarded that long before the timeout, and waited for until this long after it. */
  lastPollAfterMs: 9.5 * SECOND,
  drainCheckMs: 20,

  // Changing an installation
  quietWaitMs: 30 * MINUTE,
  /** Between two looks at the service's health, or at launchd. */
  pollMs: 50,
  quietPollMs: 250,
  progressMs: { terminal: SECOND, elsewhere: 30 * SECOND },
  healthMs: 3 * SECOND,
  /** Of two commands that start together, one withdraws well within this. */
  lockRaceMs: 2 * SECOND,
  /** `bootout` may wait for the job, which has a limit of its own on top. */
  launchctlMs: 30 * SECOND,
  /** `bootstrap` fails for a moment after the job has gone. */
  bootstrapPauseMs: 300,
  /** launchd sends SIGKILL this long after the drain timeout. */
  exitMarginMs: 10 * SECOND,
  removeMs: MINUTE,
  /** For the previous installation to answer again. */
  rollbackMs: 10 * SECOND,

  // The process
  /** For `id`, `ps`, `scutil` and the like. */
  toolMs: 5 * SECOND,
  /** A terminal may send SIGHUP a moment before it closes. */
  hangUpMs: SECOND,
  filePollMs: SECOND,
  fileBytes: MiB,
};

export type Limits = typeof LIMITS;
