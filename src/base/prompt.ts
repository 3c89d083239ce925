interface Question {
  /** Its key in a response file. */
  id: string;
  message: string;
}

export interface Choice<T extends string> {
  value: T;
  label: string;
  hint?: string;
}

/** Asks the response file, then the user. An answer is undefined when there is nobody to ask. */
export interface Prompter {
  confirm(question: Question & { initial?: boolean }): Promise<boolean | undefined>;
  /** `validate` returns what is wrong with an answer. */
  text(
    question: Question & { initial?: string; secret?: boolean; validate?: (answer: string) => string | undefined },
  ): Promise<string | undefined>;
  select<T extends string>(question: Question & { choices: Choice<T>[]; initial?: T }): Promise<T | undefined>;
}
