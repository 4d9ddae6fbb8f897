import { codeOf, messageOf } from '../../shared/failure.ts';
import { hostAndPort, localUrl } from '../../shared/net/addresses.ts';
import { Problem } from '../../shared/problem.ts';
import {
  changesNeedingRestart,
  LISTEN_SETTING,
  type ListenerName,
  listenersOf,
  type Settings,
} from '../../shared/settings/settings.ts';
import { type SettingsCode, SettingsError } from '../../shared/settings/settings-error.ts';
import type { Address } from '../../shared/settings/values.ts';
import { Listener, type ListenerOptions } from './listener.ts';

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
    const added = listenersOf(settings).filter(([name]) => !this.#open.has(name));
    const problems: Problem[] = [];
    for (const [name, address] of added) {
      try {
        await this.#turnOn(name, address);
      } catch (error) {
        problems.push(whyNotBound(error).about(`${LISTEN_SETTING[name]}: ${hostAndPort(address)}`));
      }
    }
    if (problems.length > 0) {
      for (const [name] of added) this.#turnOff(name);
      throw new SettingsError(problems);
    }
    for (const name of this.#open.keys()) {
      if (!settings.listen[name]) this.#turnOff(name);
    }
    this.pendingRestart = changesNeedingRestart(this.#addresses, settings.listen);
  }

  close(): void {
    for (const listener of [...this.#open.values(), ...this.#closing]) listener.close();
  }

  async #turnOn(name: ListenerName, address: Address): Promise<void> {
    const listener = new Listener(this.#optionsOf(name));
    this.#open.set(name, listener);
    this.urls[name] = localUrl(await listener.listen(address));
    this.#addresses[name] = address;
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

function whyNotBound(error: unknown): Problem<SettingsCode> {
  switch (codeOf(error)) {
    case 'EADDRINUSE': {
      const remedy =
        'stop what listens there (perhaps this proxy: see `anka-auth-proxy status`), or choose another port';
      return new Problem('port-in-use', 'is already in use', remedy);
    }
    case 'EACCES':
      return new Problem('port-unavailable', 'needs root', 'choose a port above 1023');
    case 'EADDRNOTAVAIL':
      return new Problem('port-unavailable', 'is not an address of this machine', 'choose one that is');
    default:
      return new Problem('port-unavailable', `cannot be listened on (${messageOf(error)})`);
  }
}
