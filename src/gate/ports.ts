import {
  changesNeedingRestart,
  LISTEN_SETTING,
  type ListenerName,
  listenersOf,
  type Settings,
} from '../config/settings.ts';
import { SettingsError } from '../config/sources.ts';
import { codeOf, messageOf } from '../failure.ts';
import { hostAndPort, localUrl } from '../net/addresses.ts';
import { Listener, type ListenerOptions } from './listener.ts';

const BIND_PROBLEMS: Record<string, string> = {
  EADDRINUSE:
    'is already in use; stop what listens there (perhaps this proxy: see `anka-auth-proxy status`), or choose another port',
  EACCES: 'needs root; choose a port above 1023',
  EADDRNOTAVAIL: 'is not an address of this machine; choose one that is',
};

/** The listeners that are on. A reload can turn one on or off, but not move it. */
export class Ports {
  /** With the ports that were bound. */
  readonly urls: Partial<Record<ListenerName, string>> = {};
  /** The settings whose new values wait for a restart. */
  pendingRestart: string[] = [];
  readonly #optionsOf: (name: ListenerName) => ListenerOptions;
  readonly #open = new Map<ListenerName, Listener>();
  readonly #closing: Listener[] = [];
  readonly #addresses: Partial<Settings['listen']> = {};

  constructor(optionsOf: (name: ListenerName) => ListenerOptions) {
    this.#optionsOf = optionsOf;
  }

  /** Changes nothing if it throws. */
  async apply(settings: Settings): Promise<void> {
    const problems: string[] = [];
    const opened: ListenerName[] = [];
    for (const [name, address] of listenersOf(settings).filter(([name]) => !this.#open.has(name))) {
      const listener = new Listener(this.#optionsOf(name));
      opened.push(name);
      this.#open.set(name, listener);
      try {
        this.urls[name] = localUrl(await listener.listen(address));
        this.#addresses[name] = address;
      } catch (error) {
        const problem = BIND_PROBLEMS[codeOf(error)] ?? `cannot be listened on (${messageOf(error)})`;
        problems.push(`${LISTEN_SETTING[name]}: ${hostAndPort(address)} ${problem}`);
      }
    }
    const unwanted = problems.length > 0 ? opened : [...this.#open.keys()].filter((name) => !settings.listen[name]);
    for (const name of unwanted) this.#turnOff(name);
    if (problems.length > 0) throw new SettingsError(problems);
    this.pendingRestart = changesNeedingRestart(this.#addresses, settings.listen);
  }

  close(): void {
    for (const listener of [...this.#open.values(), ...this.#closing]) listener.close();
  }

  /** Its running requests go on. */
  #turnOff(name: ListenerName): void {
    const listener = this.#open.get(name) as Listener;
    listener.stopAccepting();
    this.#closing.push(listener);
    this.#open.delete(name);
    delete this.urls[name];
    delete this.#addresses[name];
  }
}
