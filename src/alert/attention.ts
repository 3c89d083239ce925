import type { AttentionItem } from "../base/attention.ts";
import type { Survey } from "../run/survey.ts";

export function alertAttention(_survey: Survey): AttentionItem[] {
  return [];
}
