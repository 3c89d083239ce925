import type { KeyObject } from "node:crypto";
import { type AcmeAccount, type AcmeClient, isProblem } from "../acme/client.ts";
import { remember } from "../base/collections.ts";
import type { KeyedLock } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import { type Runtime, warn } from "../base/events.ts";
import { accountsAt, findLostAccount, readAccountKey, recordAccount, type StoredAccount } from "../store/accounts.ts";
import { type Login, type RegistrationOptions, register } from "./register.ts";
import { finishRollover } from "./rollover.ts";

interface AccountsOptions extends RegistrationOptions {
  provider: string;
  client: AcmeClient;
  /** Shared by all that may register with one provider. */
  lock: KeyedLock;
}

/** What the CA makes of a stored key. */
type KeyStatus = AcmeAccount | "unknown" | "deactivated";

/** The accounts at one CA. However many orders start together, each key is looked up once and one is registered. */
export class Accounts {
  readonly #options: AccountsOptions;
  readonly #runtime: Runtime;
  readonly #keys = new Map<string, KeyObject | undefined>();
  readonly #lookups = new Map<string, Promise<KeyStatus>>();
  /** How to forget each failure that came with a wait, and when that ends. */
  readonly #failures = new Map<() => void, number>();
  #registration: Promise<Login> | undefined;
  #renamed: Promise<Map<string | undefined, string | undefined>> | undefined;

  constructor(options: AccountsOptions, runtime: Runtime) {
    this.#options = options;
    this.#runtime = runtime;
  }

  /** The `preferred` account if it works, else any that does, else a new one. */
  async login(preferred?: string): Promise<Login> {
    const { lock, provider } = this.#options;
    const found = await this.find(preferred);
    if (found) return found;
    this.#registration ??= this.#shared(
      lock([provider], async () => (await this.find()) ?? this.#register()),
      () => {
        this.#registration = undefined;
      },
    );
    return this.#registration;
  }

  /** As `login`, but registers nothing. */
  async find(preferred?: string): Promise<Login | undefined> {
    for await (const login of this.all(preferred)) return login;
    return undefined;
  }

  /** Every account that works, as far as is known. The CA is asked only about those whose URL is not stored. */
  async *all(preferred?: string): AsyncGenerator<Login> {
    for (const stored of this.#list(await this.#current(preferred))) {
      const key = this.#key(stored);
      if (!key) continue;
      const url = this.#options.store.ledgers.accounts.get(stored.id)?.url;
      const status = url ? this.#options.client.account(key, url) : await this.#lookUp(stored.id, key);
      if (typeof status !== "string") yield { id: stored.id, account: status };
    }
  }

  /** This account and no other, if the CA says that it is valid. */
  async open(id: string): Promise<Login | undefined> {
    const current = await this.#current(id);
    const stored = this.#list().find((account) => account.id === current);
    const key = stored && this.#key(stored);
    const status = key && (await this.#lookUp(stored.id, key));
    return stored && typeof status === "object" ? { id: stored.id, account: status } : undefined;
  }

  /** After a refusal: whether the CA has lost, closed or moved the account, so that `login` now gives something else. */
  async hasChanged({ id, account }: Login): Promise<boolean> {
    this.#forgetPastFailures();
    const status = await this.#lookUp(id, account.key);
    return typeof status === "string" || status.url !== account.url;
  }

  /** What an account is called once the rollovers that were cut short are finished. */
  async #current(id: string | undefined): Promise<string | undefined> {
    const { lock, provider } = this.#options;
    this.#forgetPastFailures();
    const finishAll = async (): Promise<Map<string | undefined, string | undefined>> => {
      const renamed = new Map<string | undefined, string | undefined>();
      for (const old of this.#list())
        renamed.set(old.id, (await finishRollover(this.#options, old.id, this.#runtime))?.id);
      return renamed;
    };
    this.#renamed ??= this.#shared(lock([`rollover ${provider}`], finishAll), () => {
      this.#renamed = undefined;
    });
    return (await this.#renamed).get(id) ?? id;
  }

  #list(preferred?: string): StoredAccount[] {
    const { store, provider } = this.#options;
    return accountsAt(store.root, store.ledgers, provider, preferred);
  }

  #key(stored: StoredAccount): KeyObject | undefined {
    try {
      if (!this.#keys.has(stored.id)) this.#keys.set(stored.id, readAccountKey(this.#options.store.root, stored));
    } catch (error) {
      if (asError(error).code !== "damaged") throw error;
      warn(this.#runtime.report, asError(error).with({ details: ["another account is used in its place"] }));
      this.#keys.set(stored.id, undefined);
    }
    return this.#keys.get(stored.id);
  }

  #lookUp(id: string, key: KeyObject): Promise<KeyStatus> {
    const ask = async (): Promise<KeyStatus> => {
      const { client, store } = this.#options;
      const status = await client.findAccount(key, this.#runtime.signal).then(
        (account): KeyStatus => account ?? "unknown",
        (error): KeyStatus => {
          if (isProblem(error, "unauthorized")) return "deactivated";
          throw error;
        },
      );
      if (typeof status === "string") await recordAccount(store, id, undefined);
      else await this.#record({ id, account: status });
      return status;
    };
    return remember(this.#lookups, id, () => this.#shared(ask(), () => this.#lookups.delete(id)));
  }

  /** A failure stands for every order that comes after it, but not beyond the end of a wait that the CA asked for. */
  #shared<T>(work: Promise<T>, forget: () => void): Promise<T> {
    work.catch((error) => {
      const { retryAt } = asError(error);
      if (retryAt) this.#failures.set(forget, retryAt);
    });
    return work;
  }

  #forgetPastFailures(): void {
    for (const [forget, retryAt] of this.#failures) {
      if (retryAt > this.#runtime.now()) continue;
      this.#failures.delete(forget);
      forget();
    }
  }

  /** A key that the CA does not know is registered as it is, so that a stateless web server's thumbprint holds. */
  async #register(): Promise<Login> {
    let key: KeyObject | undefined;
    let closed: StoredAccount | undefined;
    for (const stored of this.#list()) {
      const status = await this.#lookups.get(stored.id);
      if (status === "unknown") key ??= this.#key(stored);
      if (status === "deactivated") closed ??= stored;
    }
    const login = await register(this.#options, key, this.#runtime);
    const former = closed?.id ?? findLostAccount(this.#options.store.root, this.#options.provider);
    if (former) {
      this.#runtime.report({
        type: "warning",
        subject: `accounts/${former}`,
        message: `this account ${closed ? "was deactivated" : "has gone missing"}, so another was registered`,
        hint: "update any stateless web server (acmake account-thumbprint), and CAA or dns-persist-01 record (acmake account-url)",
      });
    }
    this.#lookups.set(login.id, Promise.resolve(login.account));
    await this.#record(login);
    return login;
  }

  async #record({ id, account }: Login): Promise<void> {
    const { store } = this.#options;
    if (store.ledgers.accounts.get(id)?.url === account.url) return;
    await recordAccount(store, id, { url: account.url });
  }
}
