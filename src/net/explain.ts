import { codeOf, Failure } from '../failure.ts';

const CHECK_SERVER = 'check the URL and that the server is running';

const NETWORK: [code: RegExp, problem: string, remedy: string][] = [
  [/^ECONNREFUSED$/, 'refused the connection', CHECK_SERVER],
  [/^(ENOTFOUND|EAI_)/, 'has a name that does not resolve', "check the URL and this machine's DNS"],
  [
    /^(EHOSTUNREACH|ENETUNREACH)$/,
    'has no route to it',
    'check the network; on macOS 15 and later, Local Network privacy blocks a LaunchAgent but not a daemon, so install without --user',
  ],
];

const TLS: typeof NETWORK = [
  [
    /^ERR_TLS_CERT_ALTNAME_INVALID$/,
    'has a certificate for another name',
    'use a name from its certificate in the URL, or as a last resort set ANKA_PROXY_SKIP_TLS_VERIFICATION',
  ],
  [
    /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/,
    'has a certificate that is out of date',
    "renew it or check this machine's clock, or as a last resort set ANKA_PROXY_SKIP_TLS_VERIFICATION",
  ],
  [
    /SELF_SIGNED|^UNABLE_TO_(VERIFY|GET_ISSUER)|^CERT_(UNTRUSTED|SIGNATURE_FAILURE)|^INVALID_CA/,
    'has a certificate that is not trusted',
    'set ANKA_PROXY_CA_FILE to the certificate of the CA that signed it',
  ],
  [/WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/, 'does not speak TLS', 'begin its URL with http://'],
  [
    /ALERT_(.*CERTIFICATE|UNKNOWN_CA|HANDSHAKE_FAILURE)/,
    'wants a client certificate that it trusts',
    'set ANKA_PROXY_CERT_FILE and ANKA_PROXY_CERT_KEY_FILE, or ANKA_PROXY_KEYSTORE_FILE',
  ],
];

/** Turns an error of a socket into words for an operator. */
export function explain(error: unknown, server: string, phase: 'connect' | 'tls' | 'exchange'): Failure {
  if (error instanceof Failure) return error;
  // Only the code: the text of a parser's error may quote what was on the wire.
  const code = codeOf(error) || 'no error code';
  const options = { cause: error };
  const known = (phase === 'connect' ? NETWORK : TLS).find(([pattern]) => pattern.test(code));
  if (known) {
    return new Failure(
      phase === 'connect' ? 'unreachable' : 'tls',
      `${server} ${known[1]} (${code})`,
      known[2],
      options,
    );
  }
  if (phase === 'connect')
    return new Failure('unreachable', `cannot connect to ${server} (${code})`, CHECK_SERVER, options);
  if (phase === 'tls') return new Failure('tls', `TLS with ${server} failed (${code})`, CHECK_SERVER, options);
  return new Failure(
    'broken',
    `the connection to ${server} broke (${code})`,
    "try again, or see the server's log",
    options,
  );
}
