export const KiB = 1024;
export const MiB = 1024 * KiB;

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;

/** Every time limit that is not a setting, and the bounds on what the proxy holds. See docs/reliability.md. */
export const LIMITS = {
  // Clients
  headerBytes: 64 * KiB,
  headerMs: 30 * SECOND,
  connectionsPerListener: 2048,
  requestsPerListener: 2048,
  /** Requests that may wait their turn on one connection before it is no longer read. */
  pipelinedRequests: 16,
  /** Longer than Go's 90 s, so that the Anka tools close an idle connection first and never race us. */
  clientIdleMs: 2 * MINUTE,
  clientKeepAliveMs: 30 * SECOND,
  /** How long a client may go on sending a body that has had its answer. */
  lingerMs: 30 * SECOND,
  /** The same for a client that does not speak HTTP. */
  hangUpLingerMs: SECOND,
  /** A client that has gone answers a write with a reset within this long. */
  resetMs: 20,
  /** For each program that finds a caller's account. */
  lookUpMs: 5 * SECOND,
  /** How long a change to an account's groups may go unnoticed. */
  groupsMs: 10 * SECOND,

  // Bodies
  bufferBytes: 20 * MiB,
  replayBodyBytes: MiB,
  /** A large download that gets less than this has stalled. Any link that works is many times faster. */
  slowestBytesPerSecond: KiB,
  /** A Last-Modified is a validator only if it is this old: behind a load balancer, Date comes from another clock. */
  strongDateMs: MINUTE,

  // Parallel pulls
  parallelFromBytes: 64 * MiB,
  pieceBytes: 4 * MiB,
  /** For all pulls together. */
  readAheadBytes: 92 * MiB,
  /** One sample of the ordinary reply's rate. */
  measureMs: 300,
  /** The first pieces get this long to show their speed. On a very long link they need more, so later ones get it. */
  provingMs: { least: SECOND, most: 4 * SECOND },
  /** Pieces have to be faster than the ordinary reply in each lap of this length. */
  lapMs: 2 * SECOND,
  /** How long a pull stays on one connection after its pieces have first failed. It doubles each time. */
  firstStretchMs: 2 * SECOND,
  /** A piece is never late before this. A new connection takes about that long to reach its speed on a long link. */
  latePieceMs: SECOND,
  /** When pieces slow down, their connections are replaced once they are this old. */
  wornOutMs: 8 * SECOND,
  /** Between two looks at a window in which nothing happens. */
  windowCheckMs: 50,

  // The bandwidth limit
  refillMs: 10,
  /** Unused allowance is kept for this long, which makes up for a late timer. */
  burstMs: 200,
  /** A body of at most this stated length is never held up. */
  unlimitedBodyBytes: 256 * KiB,

  // Connections to upstreams
  /** Longer than the 30 s after which a Mac's resolver gives up, so that its own verdict is the one reported. */
  dnsMs: 40 * SECOND,
  /** A look-up that takes longer goes on in the background, and the last known addresses are used. */
  slowDnsMs: 250,
  connectMs: 5 * SECOND,
  /** Between the attempts at a name's addresses (RFC 8305). */
  staggerMs: 250,
  tlsMs: 5 * SECOND,
  /** A resumed TLS session does not show that the server has a new certificate. */
  tlsSessionMs: 10 * MINUTE,
  /** A managed Mac's keychain can take 10 s. After this long, TLS goes on without it. */
  systemStoreMs: MINUTE,
  /** Servers close idle connections after 2 s or more. */
  pooledIdleMs: SECOND,
  /** Only a new connection looks the name up again. */
  pooledAgeMs: 20 * SECOND,
  /** A request that cannot be repeated gets only a connection that has answered this recently... */
  writeReuseMs: 50,
  /** ...and none for this long after the server has closed an idle one. */
  distrustMs: MINUTE,
  /**
   * Probes keep a firewall from forgetting a connection on which the registry is silent after a push. But Node gives up
   * after ten in ten seconds, so each is a chance for a short loss to end the push. This is as rare as the cloud's NAT
   * gateways allow, the quickest of which forget after four minutes.
   */
  upstreamKeepAliveMs: 200 * SECOND,
  /** After a write has failed, for reading the answer with which the server refused the upload. */
  earlyAnswerMs: SECOND,

  // Handshakes and health checks
  /** A call gets this long, or twice as long as the slowest recent one, up to `slowCallMs`. */
  callMs: 3 * SECOND,
  slowCallMs: 10 * SECOND,
  slownessMemoryMs: 10 * MINUTE,
  /** Between failed handshakes, and between health checks of an upstream that is down. A fleet must not flood it. */
  backoffMs: { first: 125, shortOutage: 4 * SECOND, longOutage: 30 * SECOND },
  shortOutageMs: 2 * MINUTE,
  /** Waiting clients can bring those retries forward, but only to this long after the last one. */
  handshakeGapMs: SECOND,
  healthCheckGapMs: 250,
  /** While handshakes fail, a request waits this long for a new one: for the gap between two, and for it to finish. */
  newHandshakeMs: 2 * SECOND,
  /** Those who arrive during a check that finds an outage wait this long for the next, and not for a second timeout. */
  secondCheckMs: SECOND,
  /** For this long, the same odd reply to the same request needs no new health check. */
  oddReplyMemoryMs: SECOND,
  /** Timers may stand still while the Mac sleeps, so none is trusted for longer than this. */
  longestTimerMs: 3 * SECOND,
  /** Quick restarts of a server must not teach a shorter TTL than this. */
  shortestSessionMs: 500,
  /** A gateway may buffer an upload before it shows the token to Anka, so one this long gets a young session. */
  longUploadBytes: 64 * MiB,
  expiryCheckMs: 6 * HOUR,
  expiryWarningMs: 14 * 24 * HOUR,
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
  /** After a push's last request, its next one waits for the same upstream rather than go elsewhere for this long... */
  pushBindsMs: 15 * SECOND,
  /** ...and for this long it stays with that upstream as long as that works. */
  pushPrefersMs: 2 * MINUTE,
  /** A server that has just restarted may answer with errors, so a request that waited for it retries this much longer. */
  settlingMs: 10 * SECOND,
  /** The pause between two rounds of attempts grows from the one to the other. */
  retryPauseMs: { least: 50, most: 500 },
  /** A download of which more than this would have to be read again elsewhere waits for its own upstream... */
  costlyRereadBytes: 64 * MiB,
  /** ...for as long as it has taken so far, which is what moving would cost, and at least for this long. */
  leastPatienceMs: 2 * SECOND,

  // Draining
  /** The pause between two layers of a pull. */
  drainQuietMs: 2 * SECOND,
  /** After this long, a small request is probably the end of a push, and a client may have given up. */
  slowRequestMs: SECOND,
  /** An empty poll takes 10 s, and launchd kills the process 10 s after the drain timeout. So the last poll is... */
  lastPollBeforeMs: SECOND,
  /** ...forwarded that long before the timeout, and waited for until this long after it. */
  lastPollAfterMs: 9.5 * SECOND,
  drainCheckMs: 20,

  // `doctor`
  /** With the usual windows of 4 MiB, one connection no longer fills 1 Gbit/s from here on. */
  longRoundTripMs: 25,
  /** The number of streams that was fastest on the long link of docs/performance.md. */
  recommendedStreams: 8,
  ankaCliMs: 5 * SECOND,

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
  /** For the `doctor` of an installed program. Each of its steps has a limit of its own, well below this. */
  installedDoctorMs: 3 * MINUTE,
  /**
   * macOS keeps a port from an account other than root while another account's closed connections linger there, which
   * they do for 30 s. launchd then takes up to 10 s to start the service again.
   */
  portsHeldMs: 40 * SECOND,
  /** For the previous installation to answer again. */
  rollbackMs: 10 * SECOND,

  // The log
  logBatchMs: 10,
  logReopenMs: SECOND,
  logFlushMs: SECOND,
  logFollowMs: 100,
  recentFailuresMs: 15 * MINUTE,
  /** A warning that repeats is counted over this long. */
  repeatWindowMs: MINUTE,

  // The process
  /** An event loop that has not turned for this long is stuck, and the watchdog ends the process. */
  stuckMs: 30 * SECOND,
  /** Node's timers overflow at 24.8 days. */
  longestSettingMs: 24 * 24 * HOUR,
  /** A clock or a timer that is off by more than this shows that the machine has slept. */
  clockJumpMs: 500,
  /** For `id`, `ps`, `scutil` and the like. */
  toolMs: 5 * SECOND,
  /** A terminal may send SIGHUP a moment before it closes. */
  hangUpMs: SECOND,
  filePollMs: SECOND,
  fileBytes: MiB,
};
