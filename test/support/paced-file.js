// The file at /file of a simulated pull. Its speed is set by a fake clock, and rates are in bytes a second.

const DAY_MS = 86_400_000;

/** The headers by which a server may name the version with this number. */
const VALIDATORS = {
  strong: (version) => ({ ETag: `"v${version}"` }),
  weak: (version) => ({ ETag: `W/"v${version}"` }),
  date: (version) => ({ 'Last-Modified': new Date(version * DAY_MS).toUTCString() }),
  changing: (version, request) => ({ ETag: `"v${version}.${request}"` }),
  none: () => ({}),
};

export const validatorOf = (kind, version, request) => Object.values(VALIDATORS[kind](version, request))[0];

export class PacedFile {
  /** The replies that are being sent. */
  replies = new Set();
  /** The Range header of each request, if it had one. */
  asked = [];
  /** When each request came. */
  askedAt = [];
  /** The validator of each reply, and the file that it stood for. */
  versions = [];
  sentBytes = 0;
  #rateOf = new Map();
  #refusesNext = false;

  constructor(registry, clock, bytes, behaviour) {
    Object.assign(this, { registry, clock, bytes, behaviour });
    registry.inject(/^GET \/file/, (request, response) => this.#answer(request, response));
  }

  refuseNext() {
    this.#refusesNext = true;
  }

  /** The connections that are open now keep this share of their rate, as they might after lost packets. */
  wearOut(share) {
    for (const [socket, rate] of this.#rateOf) this.#rateOf.set(socket, share * rate);
  }

  /** Sends what each reply may send in this time. They share the link equally. */
  tick(ms) {
    const { linkRate = Infinity } = this.behaviour;
    const ready = [...this.replies].filter(({ startAt }) => startAt <= this.clock.now());
    let linkLeft = linkRate;
    for (const [index, reply] of ready.sort((a, b) => a.rate - b.rate).entries()) {
      const rate = Math.min(reply.rate, linkLeft / (ready.length - index));
      linkLeft -= rate;
      this.#send(reply, (rate * ms) / 1000);
    }
  }

  #send(reply, count) {
    const { response, bytes, end, cutAt } = reply;
    const from = Math.floor(reply.at);
    reply.at = Math.min(reply.at + count, end, cutAt);
    this.sentBytes += Math.floor(reply.at) - from;
    response.write(bytes.subarray(from, Math.floor(reply.at)));
    if (reply.at === end) response.end();
    else if (reply.at === cutAt) response.write('', () => response.destroy());
    else return;
    this.replies.delete(reply);
  }

  #answer(request, response) {
    const { rates, mostConnections = Infinity, refusal = 503, rangeDelayMs = 0 } = this.behaviour;
    const { mostRequests = Infinity, cutsFirstReplyAfter = Infinity } = this.behaviour;
    this.asked.push(request.headers.range);
    this.askedAt.push(this.clock.now());
    if (!this.#rateOf.has(request.socket)) this.#rateOf.set(request.socket, rates[this.#rateOf.size % rates.length]);
    this.registry.auth.authorize(request, 'any');
    const isRefused = this.#refusesNext || this.replies.size >= mostConnections;
    this.#refusesNext = false;
    if (this.asked.length > mostRequests) return response.writeHead(503).end();
    if (isRefused) return refusal === 'silence' || response.writeHead(refusal).end();

    const { bytes, validator } = this.#currentVersion();
    const range = this.#rangeOf(request.headers, Object.values(validator)[0]);
    const [first, last] = range ?? [0, bytes.length - 1];
    response.writeHead(range ? 206 : 200, {
      'Content-Type': 'application/octet-stream',
      'Content-Length': last - first + 1,
      ...validator,
      ...(range && { 'Content-Range': `bytes ${first}-${last}/${bytes.length}` }),
    });
    const reply = {
      response,
      bytes,
      at: first,
      end: last + 1,
      cutAt: this.asked.length === 1 ? first + cutsFirstReplyAfter : Infinity,
      startAt: this.clock.now() + (range ? rangeDelayMs : 0),
      rate: this.#rateOf.get(request.socket),
    };
    this.replies.add(reply);
    response.once('close', () => this.replies.delete(reply));
    return 'answered';
  }

  /** A successor is another backend behind the same URL. It has a validator of its own, and perhaps other bytes. */
  #currentVersion() {
    const { validator: kind = 'strong', version = 1, successor } = this.behaviour;
    const hasTakenOver = this.asked.length > successor?.afterRequests;
    const bytes = (hasTakenOver && successor.holds) || this.bytes;
    const validator = VALIDATORS[kind](hasTakenOver ? version + 1 : version, this.asked.length);
    this.versions.push({ validator: Object.values(validator)[0], bytes });
    return { bytes, validator };
  }

  #rangeOf({ range, 'if-range': condition }, validator) {
    const { longestRange = Infinity } = this.behaviour;
    if (!range || longestRange === 0 || (condition && condition !== validator)) return undefined;
    const size = this.bytes.length;
    const [from, to] = range.slice('bytes='.length).split('-');
    const [first, last] = from ? [Number(from), Number(to || size - 1)] : [size - Number(to), size - 1];
    return [first, Math.min(last, first + longestRange - 1)];
  }
}
